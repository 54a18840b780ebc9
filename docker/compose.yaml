# docker compose -f docker/compose.yaml run --rm run
# CASE=gierer-meinhardt-2d RANKS=4 docker compose -f docker/compose.yaml run --rm mpi
# docker compose -f docker/compose.yaml run --rm tests
name: fracrd

x-image: &image
  image: fracrd
  build:
    context: ..
  shm_size: 1gb # ranks exchange messages through /dev/shm

x-run: &run
  <<: *image
  # The entry point leaves root at once, for the owner of the mounted folder.
  user: "0:0"
  environment:
    FRACRD_USER: ${FRACRD_USER:-1000:1000}
  volumes:
    - ${FRACRD_DATA:-..}:/data
  stop_grace_period: 2m # time to write a checkpoint

services:
  run:
    <<: *run
    command: [fracrd, run, "${CASE:-brusselator-1d}"]
  mpi:
    <<: *run
    command: [mpirun, -n, "${RANKS:-2}", fracrd, run, "${CASE:-brusselator-2d}"]
  tests:
    <<: *image
    command: [pytest, -p, "no:cacheprovider", /opt/fracrd/tests]
