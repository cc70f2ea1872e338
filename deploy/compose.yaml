# A simulated network with its dashboard: docker compose -f deploy/compose.yaml up --build
# The broker and the pages ask for no password, so every port is published on loopback only.
name: gfs-stream

x-gfs: &gfs
  build: {context: .., dockerfile: deploy/Dockerfile}
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes: ["graph:/data"]

services:
  mosquitto:
    image: eclipse-mosquitto:2.0.22
    command: [mosquitto, -c, /mosquitto/config/mosquitto.conf]
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes:
      - ./mosquitto/compose.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data

  # Writes the graph that the daemon and the simulator share, and exits.
  graph:
    <<: *gfs
    entrypoint: [gfs-sim]
    command: [run, --write-graph=/data/network.npz, --ticks=0]
    healthcheck: {disable: true}

  daemon:
    <<: *gfs
    command:
      - run
      - --graph=/data/network.npz
      - --bandwidth=50
      - --budget=150
      - --audit=5
      - --node-metrics=1000
      - --tick=external
      - --state-dir=/var/lib/gfs-stream/default
      - --broker=mqtt://mosquitto:1883
      - --http=0.0.0.0:9108
    restart: unless-stopped
    ports: ["127.0.0.1:9108:9108"]
    volumes: ["graph:/data", "state:/var/lib/gfs-stream"]
    depends_on:
      mosquitto: {condition: service_started}
      graph: {condition: service_completed_successfully}

  simulator:
    <<: *gfs
    entrypoint: [gfs-sim]
    command: [run, --graph=/data/network.npz, "--broker=mqtt://mosquitto:1883", --wait=forever]
    healthcheck: {disable: true}
    restart: unless-stopped
    depends_on:
      daemon: {condition: service_healthy}

  prometheus:
    image: prom/prometheus:v3.5.0
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --web.listen-address=0.0.0.0:9090
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./prometheus.yml:/etc/prometheus/prometheus.yml:ro
      - ../dashboards/alerts.yml:/etc/prometheus/alerts.yml:ro
      - prometheus:/prometheus

  grafana:
    image: grafana/grafana:12.3.1
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/gfs-stream.json
    restart: unless-stopped
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/datasource.yml:/etc/grafana/provisioning/datasources/gfs-stream.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/gfs-stream.yml:ro
      - ../dashboards/gfs-stream.json:/etc/grafana/dashboards/gfs-stream.json:ro
    depends_on:
      prometheus: {condition: service_started}

volumes:
  graph:
  mosquitto:
  prometheus:
  state:
