# Example rules for Prometheus. They take the scrape job to be called ulfra.
groups:
  - name: ulfra
    rules:
      - alert: UlfraUnreachable
        expr: up{job="ulfra"} == 0
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} has not answered for 5 minutes."
      - alert: UlfraGone
        expr: max_over_time(ulfra_info[1d]) unless on (instance) (ulfra_info or up == 0)
        for: 5m
        annotations:
          summary: "{{ $labels.instance }} ran ulfrad within the last day, and now shows nothing of it."
      - alert: UlfraRoutingDaemonGone
        expr: ulfra_adapter_problem == 1
        for: 2m
        annotations:
          summary: "The routing daemon of {{ $labels.instance }} has ended, or cannot be told of links. Run ulfractl doctor."
      - alert: UlfraInterfaceDown
        expr: ulfra_interface_up == 0
        for: 5m
        annotations:
          summary: "{{ $labels.interface }} on {{ $labels.instance }} is down or missing."
      - alert: UlfraLinkFlapping
        expr: increase(ulfra_links_declared_down_total[15m]) > 30
        annotations:
          summary: "Links of {{ $labels.instance }} keep failing. See ulfractl history and ulfractl tune."
      - alert: UlfraLosingPackets
        expr: sum by (instance) (rate(ulfra_packets_dropped_total{reason=~"expired|purged|overflowed|exhausted|refused"}[10m])) > 1
        for: 10m
        annotations:
          summary: "{{ $labels.instance }} holds packets that it cannot save. See ulfractl stats."
      - alert: UlfraNeedsAttention
        expr: ulfra_reload_failed == 1
        for: 15m
        annotations:
          summary: "Run ulfractl doctor on {{ $labels.instance }}."
      - alert: UlfraFault
        expr: ulfra_faults > 0
        for: 2m
        annotations:
          summary: "{{ $labels.instance }} has found a fault: {{ $labels.fault }}. Run ulfractl doctor."
