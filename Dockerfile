FROM python:3.13-slim-bookworm AS build
WORKDIR /src
COPY requirements/build.txt requirements/run.txt requirements/
RUN python -m venv /opt/build \
    && /opt/build/bin/pip install --no-cache-dir --no-deps -r requirements/build.txt
RUN python -m venv /opt/markowitz \
    && /opt/markowitz/bin/pip install --no-cache-dir --no-deps -r requirements/run.txt
COPY pyproject.toml README.md ./
COPY api_schemas api_schemas
COPY markowitz markowitz
COPY service service
RUN /opt/build/bin/hatchling build --target wheel \
    && /opt/markowitz/bin/pip install --no-cache-dir --no-deps dist/*.whl
# Numba keys its cache by processor. Naming one makes the cache valid wherever the image runs.
ARG NUMBA_CPU_NAME=x86-64-v3
ENV NUMBA_CPU_NAME=$NUMBA_CPU_NAME NUMBA_CPU_FEATURES="" MARKOWITZ_CACHE_DIR=/opt/markowitz/cache
RUN /opt/markowitz/bin/markowitz warm && chmod -R a+rX /opt/markowitz/cache

FROM python:3.13-slim-bookworm
COPY --from=build /opt/markowitz /opt/markowitz
RUN install -d -o 10001 -g 10001 /var/lib/markowitz
ARG NUMBA_CPU_NAME=x86-64-v3
ENV PATH=/opt/markowitz/bin:$PATH \
    NUMBA_CPU_NAME=$NUMBA_CPU_NAME \
    NUMBA_CPU_FEATURES="" \
    MARKOWITZ_CACHE_DIR=/opt/markowitz/cache \
    MARKOWITZ_DATABASE_URL=sqlite:////var/lib/markowitz/markowitz.db \
    MARKOWITZ_HOST=0.0.0.0 \
    HOME=/tmp
USER 10001:10001
VOLUME /var/lib/markowitz
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=90s CMD ["markowitz", "ready"]
ENTRYPOINT ["markowitz"]
CMD ["serve"]
