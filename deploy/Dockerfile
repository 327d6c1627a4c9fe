# Build from the project's root: docker build -f deploy/Dockerfile -t shm-service .
FROM python:3.12-slim AS build
COPY pyproject.toml README.md LICENSE /source/
COPY shm_service /source/shm_service
COPY simulators /source/simulators
COPY models /source/models
RUN python -m venv /opt/shm && /opt/shm/bin/pip install --no-cache-dir "/source[all]"

FROM python:3.12-slim
RUN useradd --uid 10001 --create-home shm && install -d -o shm /var/lib/shm
COPY --from=build /opt/shm /opt/shm
ENV PATH=/opt/shm/bin:$PATH
USER 10001
VOLUME /var/lib/shm
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=10s --start-period=60s \
    CMD ["python", "-c", "from urllib.request import urlopen; urlopen('http://127.0.0.1:8080/healthz', timeout=8)"]
ENTRYPOINT ["shm"]
CMD ["run", "/etc/shm/shm.toml"]
