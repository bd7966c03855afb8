# Nav2 for a differential robot that has a camera and no laser: see docs/navigation.md. Nav2 itself was not run.
# Each name was checked against Nav2's source for Jazzy and Humble. A plugin whose name differs between the two is left
# to its default. Set robot_radius, twice, and the speeds to your robot's.

bt_navigator:
  ros__parameters:
    global_frame: map
    robot_base_frame: base_link
    odom_topic: /odom
    transform_tolerance: 0.3

controller_server:
  ros__parameters:
    controller_frequency: 20.0
    odom_topic: /odom
    failure_tolerance: 5.0  # Seconds for which it waits for a person to pass.
    controller_plugins: [FollowPath]
    goal_checker_plugins: [goal_checker]
    progress_checker:
      plugin: nav2_controller::SimpleProgressChecker
      required_movement_radius: 0.3
      movement_time_allowance: 15.0
    goal_checker:
      plugin: nav2_controller::SimpleGoalChecker
      xy_goal_tolerance: 0.1
      yaw_goal_tolerance: 0.25
      stateful: true
    FollowPath:  # It turns on the spot and then drives forwards, so the camera sees where the robot goes.
      plugin: nav2_regulated_pure_pursuit_controller::RegulatedPurePursuitController
      desired_linear_vel: 0.4
      lookahead_dist: 0.5
      use_rotate_to_heading: true
      rotate_to_heading_angular_vel: 0.8
      rotate_to_heading_min_angle: 0.6  # Radians: less than half of the camera's field of view.
      max_angular_accel: 2.5
      allow_reversing: false
      use_collision_detection: true
      inflation_cost_scaling_factor: 3.0
      transform_tolerance: 0.3

local_costmap:
  local_costmap:
    ros__parameters:
      global_frame: odom
      robot_base_frame: base_link
      rolling_window: true
      width: 5
      height: 5
      resolution: 0.05
      robot_radius: 0.22
      update_frequency: 5.0
      publish_frequency: 2.0
      plugins: [obstacle_layer, inflation_layer]
      obstacle_layer:
        plugin: nav2_costmap_2d::ObstacleLayer
        min_obstacle_height: -1.0
        observation_sources: scan
        scan:
          topic: /voldor/scan
          data_type: LaserScan
          marking: true
          clearing: true
          inf_is_valid: true
          expected_update_rate: 1.0  # Seconds. After a longer silence, the robot stops.
          min_obstacle_height: -1.0  # The scan lies in the base's plane, and has chosen its heights itself.
          max_obstacle_height: 2.0
          obstacle_max_range: 2.5
          raytrace_max_range: 3.0
      inflation_layer:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 0.6
        cost_scaling_factor: 3.0

global_costmap:
  global_costmap:
    ros__parameters:
      global_frame: map
      robot_base_frame: base_link
      resolution: 0.05
      robot_radius: 0.22
      track_unknown_space: true
      update_frequency: 2.0
      publish_frequency: 1.0
      plugins: [static_layer, obstacle_layer, inflation_layer]
      static_layer:
        plugin: nav2_costmap_2d::StaticLayer
        map_subscribe_transient_local: true
      obstacle_layer:
        plugin: nav2_costmap_2d::ObstacleLayer
        min_obstacle_height: -1.0
        observation_sources: scan
        scan:
          topic: /voldor/scan
          data_type: LaserScan
          marking: true
          clearing: true
          inf_is_valid: true
          expected_update_rate: 1.0
          min_obstacle_height: -1.0
          max_obstacle_height: 2.0
          obstacle_max_range: 2.5
          raytrace_max_range: 3.0
      inflation_layer:
        plugin: nav2_costmap_2d::InflationLayer
        inflation_radius: 0.6
        cost_scaling_factor: 3.0

planner_server:
  ros__parameters:
    expected_planner_frequency: 1.0
    GridBased:
      tolerance: 0.25
      allow_unknown: true  # The camera has not seen the floor right around the spot where the robot starts.

smoother_server:
  ros__parameters:
    robot_base_frame: base_link

behavior_server:
  ros__parameters:
    robot_base_frame: base_link
    transform_tolerance: 0.3
    max_rotational_vel: 0.8
    rotational_acc_lim: 2.5

waypoint_follower:
  ros__parameters:
    stop_on_failure: false

velocity_smoother:
  ros__parameters:
    feedback: OPEN_LOOP
    max_velocity: [0.4, 0.0, 1.0]
    min_velocity: [-0.15, 0.0, -1.0]
    max_accel: [0.8, 0.0, 2.5]
    max_decel: [-1.5, 0.0, -2.5]

# Only Jazzy's navigation_launch.py starts the next two.

collision_monitor:
  ros__parameters:
    base_frame_id: base_link
    odom_frame_id: odom
    cmd_vel_in_topic: cmd_vel_smoothed
    cmd_vel_out_topic: cmd_vel
    transform_tolerance: 0.3
    source_timeout: 1.0
    base_shift_correction: true
    polygons: [FootprintApproach]
    FootprintApproach:
      type: polygon
      action_type: approach
      footprint_topic: /local_costmap/published_footprint
      time_before_collision: 1.2
      simulation_time_step: 0.1
      min_points: 4
    observation_sources: [scan]
    scan:
      type: scan
      topic: /voldor/scan

docking_server:  # It does not start without a kind of dock, even if the robot has none.
  ros__parameters:
    dock_plugins: [simple_charging_dock]
    simple_charging_dock:
      plugin: opennav_docking::SimpleChargingDock
