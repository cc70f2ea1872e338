# A battery sensor for `gfs-stream run --control ahead`, or `--control interval`.
# It wakes, reports, listens for its next time, and sleeps. Told nothing, it keeps `own_seconds`.
# It needs a secrets.yaml with the four secrets below.

substitutions:
  node: cellar  # its id: lower-case letters, digits and hyphens
  network: default
  own_seconds: "300"

esphome:
  name: ${node}

esp32:
  board: esp32dev
  framework:
    type: esp-idf

wifi:
  ssid: !secret wifi_ssid
  password: !secret wifi_password
  fast_connect: true

globals:
  - id: seconds
    type: float
    initial_value: ${own_seconds}

deep_sleep:
  id: sleeper
  run_duration: 30s  # with no Wi-Fi or no broker, it gives up and tries again later
  sleep_duration: ${own_seconds}s

mqtt:
  broker: !secret mqtt_broker
  username: ${node}
  password: !secret mqtt_password
  discovery: false
  topic_prefix: null
  birth_message:
    topic: gfs/${network}/nodes/${node}/availability
    payload: online
  will_message:
    topic: gfs/${network}/nodes/${node}/availability
    payload: offline
  shutdown_message:
    topic: gfs/${network}/nodes/${node}/availability
    payload: sleeping
  on_connect:
    - script.execute: report
  on_json_message:
    - topic: gfs/${network}/nodes/${node}/interval
      then:
        - lambda: |-
            if (x["seconds"].as<float>() >= 1) id(seconds) = x["seconds"].as<float>();
    - topic: gfs/${network}/nodes/${node}/schedule
      then:
        - lambda: |-
            if (x["seconds"].as<float>() >= 1) id(seconds) = x["seconds"].as<float>();
        - script.execute: rest

script:
  - id: report
    then:
      - wait_until:
          mqtt.connected:
      - delay: 100ms  # for its subscriptions to go first
      - wait_until:
          lambda: return !std::isnan(id(temperature).state);
      - if:
          condition:
            lambda: return !std::isnan(id(battery).state);
          then:
            - mqtt.publish:
                topic: gfs/${network}/nodes/${node}/battery
                payload: !lambda return to_string(id(battery).state);
      - mqtt.publish:
          topic: gfs/${network}/nodes/${node}/reading
          payload: !lambda return to_string(id(temperature).state);
          qos: 1
      - delay: 2s
      - script.execute: rest
  - id: rest
    then:
      - deep_sleep.enter:
          id: sleeper
          sleep_duration: !lambda return (uint32_t) (id(seconds) * 1000);

# Replace these with your own parts.
i2c:

sensor:
  - platform: sht4x
    update_interval: 5s
    temperature:
      id: temperature
  - platform: adc
    id: battery
    pin: GPIO35
    attenuation: 12db
    filters:
      # Half of a lithium cell's voltage, as a percentage.
      - calibrate_linear:
          - 1.65 -> 0
          - 2.1 -> 100
      - clamp:
          min_value: 0
          max_value: 100
