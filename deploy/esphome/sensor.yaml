# A battery sensor for `gfs-stream run --control change`, `ahead` or `interval`.
#
# It wakes and measures with its radio off. Under a threshold, it sleeps again at once unless the
# value has changed by more than that, has crossed an alarm's limit, or its heartbeat is due.
# Otherwise it reports, listens for its next instruction, and sleeps. Told nothing, it reports
# every `own_seconds`. If its thermometer fails, it reports `nan`.
# It needs a secrets.yaml with the four secrets below.

substitutions:
  node: cellar  # its id: lower-case letters, digits and hyphens
  network: default
  own_seconds: "300"  # how often it measures; make it the daemon's --tick

esphome:
  name: ${node}
  on_boot:
    priority: -100  # after the sensors are set up
    then:
      - lambda: |-
          // RTC memory lasts through deep sleep, and writing to it wears no flash.
          static RTC_DATA_ATTR float kept[6] = {NAN, NAN, 0, 0, -INFINITY, INFINITY};
          id(last_sent) = &kept[0];
          id(threshold) = &kept[1];
          id(heartbeat_seconds) = &kept[2];
          id(quiet_seconds) = &kept[3];
          id(lower_limit) = &kept[4];
          id(upper_limit) = &kept[5];
      - script.execute: measure

esp32:
  board: esp32dev
  framework:
    type: esp-idf

wifi:
  ssid: !secret wifi_ssid
  password: !secret wifi_password
  fast_connect: true
  enable_on_boot: false

globals:
  - id: sleep_seconds
    type: float
    initial_value: ${own_seconds}
  - id: last_sent
    type: float *
  - id: threshold  # NAN while it has none
    type: float *
  - id: heartbeat_seconds
    type: float *
  - id: quiet_seconds  # since the last report
    type: float *
  - id: lower_limit  # the nearest limits on either side of the last value sent
    type: float *
  - id: upper_limit
    type: float *

deep_sleep:
  id: sleeper
  run_duration: 30s  # with no Wi-Fi or no broker, it gives up and tries again later
  sleep_duration: ${own_seconds}s

mqtt:
  broker: !secret mqtt_broker
  username: ${node}
  password: !secret mqtt_password
  enable_on_boot: false
  clean_session: true  # or a broker that queues QoS 0 would deliver an old schedule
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
    - topic: gfs/${network}/nodes/${node}/threshold
      then:
        - lambda: |-
            // `seconds` is null, and so reads as 0, if the daemon does not know a tick's length.
            float seconds = x["seconds"].as<float>();
            *id(heartbeat_seconds) = seconds >= 1 ? seconds : x["ticks"].as<float>() * ${own_seconds};
            *id(threshold) = x["change"].as<float>();
            *id(lower_limit) = -INFINITY;
            *id(upper_limit) = INFINITY;
            for (size_t i = 0; i < x["limits"].size(); i++) {
              float limit = x["limits"][i].as<float>();
              if (id(temperature).state >= limit) *id(lower_limit) = std::fmax(*id(lower_limit), limit);
              else *id(upper_limit) = std::fmin(*id(upper_limit), limit);
            }
    - topic: gfs/${network}/nodes/${node}/interval
      then:
        - lambda: |-
            if (x["seconds"].as<float>() >= 1) id(sleep_seconds) = x["seconds"].as<float>();
    - topic: gfs/${network}/nodes/${node}/schedule
      then:
        - lambda: |-
            if (x["seconds"].as<float>() >= 1) id(sleep_seconds) = x["seconds"].as<float>();
        - script.execute: rest

script:
  - id: measure
    then:
      # By itself, a sensor's first update comes up to 5 s after waking.
      - component.update: thermometer
      - component.update: battery
      - wait_until:
          condition:
            lambda: return !std::isnan(id(temperature).state) && !std::isnan(id(battery).state);
          timeout: 2s
      - if:
          condition:
            lambda: |-
              *id(quiet_seconds) += ${own_seconds};
              bool can_wait = *id(quiet_seconds) + ${own_seconds} <= *id(heartbeat_seconds);
              // A failed thermometer reads NaN. That is sent at once, and at each heartbeat.
              if (std::isnan(id(temperature).state)) return !(std::isnan(*id(last_sent)) && can_wait);
              // The comparison is false while there is no threshold.
              bool is_steady = std::fabs(id(temperature).state - *id(last_sent)) <= *id(threshold);
              bool is_between = *id(lower_limit) <= id(temperature).state && id(temperature).state < *id(upper_limit);
              return !(is_steady && is_between && can_wait);
          then:
            # The broker sends the threshold again, unless it has been withdrawn.
            - lambda: "*id(threshold) = NAN;"
            - wifi.enable:
            - wait_until:
                wifi.connected:
            - mqtt.enable:
          else:
            - script.execute: rest
  - id: report
    then:
      - wait_until:
          mqtt.connected:
      - delay: 100ms  # for its subscriptions to go first
      - mqtt.publish:
          topic: gfs/${network}/nodes/${node}/battery
          payload: !lambda return to_string(id(battery).state);
          qos: 1
      - mqtt.publish:
          topic: gfs/${network}/nodes/${node}/reading
          payload: !lambda return to_string(id(temperature).state);
          qos: 1
      - lambda: |-
          *id(last_sent) = id(temperature).state;
          *id(quiet_seconds) = 0;
      - delay: 2s
      - script.execute: rest
  - id: rest
    then:
      - deep_sleep.enter:
          id: sleeper
          sleep_duration: !lambda return (uint32_t) (id(sleep_seconds) * 1000);

# Replace these with your own parts.
i2c:

sensor:
  - platform: sht4x
    id: thermometer
    update_interval: never
    temperature:
      id: temperature
  - platform: adc
    id: battery
    pin: GPIO35
    attenuation: 12db
    update_interval: never
    filters:
      # Half of a lithium cell's voltage, as a percentage.
      - calibrate_linear:
          - 1.65 -> 0
          - 2.1 -> 100
      - clamp:
          min_value: 0
          max_value: 100
