FROM python:3.12-slim

ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PYTHONUNBUFFERED=1
WORKDIR /src
COPY requirements/runtime.txt .
RUN pip install -r runtime.txt
COPY pyproject.toml README.md ./
COPY botsvc botsvc
COPY handlers handlers
COPY migrations migrations
RUN pip install --no-deps . \
    && useradd --uid 10001 --no-create-home botsvc \
    && install -d -o botsvc -m 700 /data /backups

USER botsvc
WORKDIR /data
ENV BOTSVC_DATA_DIR=/data BOTSVC_HOST=0.0.0.0 BOTSVC_PORT=8080
VOLUME /data
EXPOSE 8080
HEALTHCHECK --interval=30s --timeout=5s --start-period=30s CMD ["python", "-c", \
    "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['BOTSVC_PORT'])); c.request('GET', '/readyz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["botsvc"]
CMD ["serve"]
