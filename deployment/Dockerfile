# One image for the scheduler, the workers and the command. From the root of a clone:
#   docker build -f deployment/Dockerfile -t rvmd-dask:0.5.0 .
FROM python:3.13-slim
COPY pyproject.toml README.md /source/
COPY rvmd_dask /source/rvmd_dask
RUN pip install --no-cache-dir "/source[all]" && useradd --create-home --uid 1000 rvmd
USER 1000
WORKDIR /home/rvmd
CMD ["rvmd", "--help"]
