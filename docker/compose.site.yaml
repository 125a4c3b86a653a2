# A site: the service, an MQTT broker for the devices, and a feed between them. See docs/links.md.

x-confined: &confined
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  navfilter:
    extends:
      file: compose.yaml
      service: navfilter

  broker:
    <<: *confined
    image: eclipse-mosquitto:2
    user: "1883:1883"
    environment:
      MQTT_PASSWORD: ${MQTT_PASSWORD:?set it to the password of the MQTT user site}
    command:
      - sh
      - -c
      - mosquitto_passwd -c -b /tmp/passwords site "$$MQTT_PASSWORD" && exec mosquitto -c /site.conf
    volumes:
      - ./mosquitto.conf:/site.conf:ro
    ports:
      - ${MQTT_ADDRESS:-127.0.0.1}:1883:1883

  feed:
    <<: *confined
    image: navfilter
    pull_policy: never
    depends_on:
      navfilter:
        condition: service_healthy
      broker:
        condition: service_started
    environment:
      NAVFILTER_API_KEY: ${NAVFILTER_API_KEY:?set it to the secret of a key in NAVFILTER_API_KEYS}
      NAVFILTER_MQTT_PASSWORD: ${MQTT_PASSWORD}
    command:
      - feed
      - /model
      - mqtt://site@broker:1883/${SITE_TOPIC:-site/#}
      - --url=http://navfilter:8000
      - --fleet=site
      - --to=mqtt://site@broker:1883/navfilter
      - --skip-unknown
      - --quiet
    volumes:
      - ${SITE_MODEL:?set it to the full path of the model}:/model:ro
    healthcheck:
      disable: true

volumes:
  data:
    name: navfilter-data
