# From the repository's root: docker build -f deploy/Dockerfile -t pfstream .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY pfstream pfstream
COPY models models
COPY adapters adapters
RUN python -m venv /opt/pfstream && /opt/pfstream/bin/pip install --no-cache-dir .

FROM python:3.11-slim
RUN useradd --uid 10001 --no-create-home pfstream && install -d -o pfstream -m 700 /var/lib/pfstream
COPY --from=build /opt/pfstream /opt/pfstream
ENV PATH=/opt/pfstream/bin:$PATH OPENBLAS_NUM_THREADS=1
USER 10001
VOLUME /var/lib/pfstream
EXPOSE 1883 9753
HEALTHCHECK CMD ["python", "-c", "from urllib.request import urlopen; urlopen('http://127.0.0.1:9753/readyz')"]
ENTRYPOINT ["pfstream"]
# These addresses reach beyond loopback, so the daemon starts only once it has a login and a token.
CMD ["run", "--listen", "0.0.0.0:1883", "--http", "0.0.0.0:9753", "--state-dir", "/var/lib/pfstream"]
