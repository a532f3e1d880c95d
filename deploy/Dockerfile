# From the top of the checkout: docker build -f deploy/Dockerfile -t raysampler .
FROM python:3.12-slim

# KubeRay's health probes call wget.
RUN apt-get update && apt-get install -y --no-install-recommends wget && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md /src/
COPY raysampler /src/raysampler
# The same as rayVersion in rayjob.yaml.
ARG RAY_VERSION=2.61.0
RUN pip install --no-cache-dir "/src[cluster]" "ray==$RAY_VERSION" && rm -rf /src && useradd --create-home --uid 1000 ray

USER ray
WORKDIR /home/ray
ENV RAY_USAGE_STATS_ENABLED=0
CMD ["raysampler", "--help"]
