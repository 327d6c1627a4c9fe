"""Synthetic structures whose truth is known. They share no mesh or solver with the service."""
