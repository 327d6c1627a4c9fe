"""From identified modes to findings: tracking, damage, loads and alarms."""
