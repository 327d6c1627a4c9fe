"""The HTTP routes. All of them only read."""

from collections.abc import Awaitable, Callable
from importlib.metadata import distribution
from pathlib import Path
from typing import Annotated

from fastapi import FastAPI, HTTPException, Query, Request, Response
from fastapi.responses import FileResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from shm_service import __version__
from shm_service.formats.documents import Document
from shm_service.service.feeder import Feeder
from shm_service.service.metrics import Metrics
from shm_service.service.structure import Structure
from shm_service.web.views import Views, detail, spectrum, summary

_STATIC = Path(__file__).parent / "static"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}

Limit = Annotated[int, Query(ge=0, le=100_000, description="How many of the latest to return")]


def create_app(views: Views, feeder: Feeder, metrics: Metrics) -> FastAPI:
    # The interactive docs pages load scripts from outside, so they are off.
    app = FastAPI(title="shm-service", version=__version__, docs_url=None, redoc_url=None)
    app.mount("/static", StaticFiles(directory=_STATIC))
    app.mount(
        "/uplot", StaticFiles(directory=str(distribution("youplot").locate_file("youplot/vendor")))
    )

    def find(name: str) -> Structure:
        if name not in views.structures:
            raise HTTPException(404, f"there is no structure {name!r}; see /api/v1/structures")
        return views.structures[name]

    @app.middleware("http")
    async def add_headers(
        request: Request, answer: Callable[[Request], Awaitable[Response]]
    ) -> Response:
        response = await answer(request)
        response.headers.update(_HEADERS)
        return response

    @app.get("/", include_in_schema=False)
    async def dashboard() -> Response:
        return FileResponse(_STATIC / "index.html")

    @app.get("/healthz")
    async def alive() -> Response:
        return PlainTextResponse("ok")

    @app.get("/readyz")
    async def ready() -> Response:
        if views.link.subscribed_s is None:
            return PlainTextResponse("waiting for the MQTT broker", 503)
        return PlainTextResponse("ok")

    @app.get("/metrics")
    def prometheus() -> Response:
        for destination in ("influxdb", "mqtt", "refused"):
            metrics.outbox.labels(destination).set(views.store.waiting(destination))
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/api/v1/status")
    def status() -> Document:
        return views.status()

    @app.get("/api/v1/rejected")
    def rejected(limit: Limit = 100) -> list[Document]:
        return views.rejected(limit)

    @app.get("/api/v1/structures")
    async def structures() -> list[Document]:
        return [summary(structure) for structure in views.structures.values()]

    @app.get("/api/v1/structures/{name}")
    async def structure(name: str) -> Document:
        return await feeder.call(detail, find(name))

    @app.get("/api/v1/structures/{name}/spectrum")
    async def live_spectrum(name: str) -> Document:
        return await feeder.call(spectrum, find(name))

    @app.get("/api/v1/structures/{name}/windows")
    def windows(name: str, limit: Limit = 1000) -> Response:
        body = views.store.windows_json(find(name).config.id, limit)
        return Response(body, media_type="application/json")

    @app.get("/api/v1/alarms")
    def alarms(structure: str | None = None, limit: Limit = 10_000) -> Response:
        return Response(views.store.alarms_json(structure, limit), media_type="application/json")

    return app
