# The settings that a robot most often changes, at their defaults. docs/settings.md lists all of them.
/**:
  ros__parameters:
    mode: auto
    camera_height: 0.0
    odom_frame: odom
    base_frame: base_link
    publish_tf: true
    planar: false
    depth:
      rate: 5.0
      full_size: false
    imu:
      enabled: true
    wheels:
      enabled: true
    lidar:
      register: false
    loop_closure:
      enabled: false
    map:
      load: ""
      save: ""
    grid:
      enabled: false
