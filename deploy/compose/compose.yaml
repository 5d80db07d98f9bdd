# A simulated waterworks, with the page on port 9810 and Grafana on 3000.
x-reconcild: &reconcild
  image: reconcild
  restart: unless-stopped

services:
  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    volumes: [./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro, broker:/mosquitto/data]
    ports: ["127.0.0.1:1883:1883"]
  reconcild:
    <<: *reconcild
    build: { context: ../.., dockerfile: deploy/Dockerfile }
    depends_on: [mosquitto]
    stop_grace_period: 30s
    command: [run, /plants/waterworks.toml, --broker, "mqtt://mosquitto", --client-id, reconcild, --commands]
    environment: { RECONCILD_PAGE_BROKER: "mqtt://localhost:1883", RECONCILD_ARCHIVE: /var/lib/reconcild-archive }
    volumes: [../../config:/plants:ro, state:/var/lib/reconcild, archive:/var/lib/reconcild-archive]
    ports: ["127.0.0.1:9810:9810"]
  plant:
    <<: *reconcild
    pull_policy: never # `reconcild` builds it
    depends_on: [reconcild]
    command: [simulate, /plants/waterworks.toml, --broker, "mqtt://mosquitto", --fault, "FT-201=10%@120..300"]
    volumes: [../../config:/plants:ro]
  prometheus:
    image: prom/prometheus
    restart: unless-stopped
    volumes: [../prometheus:/etc/prometheus:ro]
  grafana:
    image: grafana/grafana
    restart: unless-stopped
    volumes:
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
      - ./grafana/provider.yaml:/etc/grafana/provisioning/dashboards/reconcild.yaml:ro
      - ./grafana/dashboard.json:/dashboards/reconcild.json:ro
    ports: ["127.0.0.1:3000:3000"]

volumes: { archive: {}, broker: {}, state: {} }
