# A PostGIS server for those who prefer one to the embedded server. See docs/database.md.
services:
  postgis:
    image: postgis/postgis:15-3.4
    environment:
      POSTGRES_DB: mapaccord
      POSTGRES_PASSWORD: ${PGPASSWORD:?set PGPASSWORD to a password of your choice}
    ports:
      - "127.0.0.1:${MAPACCORD_PORT:-5433}:5432"
    volumes:
      - postgis-data:/var/lib/postgresql/data
    shm_size: 256mb
    healthcheck:
      # Over TCP, because the image's set-up server answers on the socket before it is ready.
      test: ["CMD", "pg_isready", "--host=127.0.0.1", "--username=postgres", "--dbname=mapaccord"]
      interval: 5s
      timeout: 5s
      retries: 20

volumes:
  postgis-data:
