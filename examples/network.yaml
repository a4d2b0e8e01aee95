# Four sites around one router, and a second way to Turin.
headroom: 10%
nodes:
  geneva: {position: [6.14, 46.2]}
  lyon: {max_in: 4 Gbit/s, max_out: 4 Gbit/s, position: [4.84, 45.76]}
  turin: {position: [7.69, 45.07]}
  zürich: {position: [8.54, 47.38]}
  core: {router: true, position: [6.2, 45.5]}
links:
  - {from: geneva, to: core, capacity: 10 Gbit/s, delay: 4 ms}
  - {from: turin, to: core, capacity: 10 Gbit/s, delay: 3 ms}
  - id: lyon-uplink
    from: lyon
    to: core
    capacity: 10 Gbit/s
    delay: 2 ms
    calendar:
      - {days: mon-fri, hours: "08:00-18:00", timezone: Europe/Paris, capacity: 2 Gbit/s}
  - {from: geneva, to: zürich, capacity: 2.5 Gbit/s, delay: 5 ms, metric: 2}
  - {from: zürich, to: turin, capacity: 2.5 Gbit/s, delay: 6 ms, metric: 2}
