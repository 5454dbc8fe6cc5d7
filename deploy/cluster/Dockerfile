# From the repository's root: docker build -f deploy/cluster/Dockerfile -t pfstream-cluster .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY pfstream pfstream
COPY models models
COPY adapters adapters
RUN python -m venv /opt/pfstream && /opt/pfstream/bin/pip install --no-cache-dir '.[cluster]'

FROM python:3.11-slim
COPY --from=build /opt/pfstream /opt/pfstream
ENV PATH=/opt/pfstream/bin:$PATH
USER 10001
ENTRYPOINT ["pfstream"]
