# What programs may rely on. Add to it; never take anything away.
present:
  names: Camera Config Estimate Imu Odometry Rig VoldorError ExtraCamera
  Odometry: process reset set_pose set_rig close rig flow_backend set_down down add_imu add_wheels set_imu set_mount
    camera_from_base current_depth flow_engine hint_pose save_map calibration set_initial_pose grid upright_from_map
  Config: set update as_dict
  Camera: size matrix resized rays project
  Estimate: number stamp pose twist covariance twist_covariance state placed_by scale_source metric depth keyframe
    revised registered_pose map_pose registered_scans loop places doubt fault gravity time_offset rescaled
    localised map_covariance map_scale inliers base_correction camera_states
  Keyframe: number stamp pose camera image depth rigidness flow cloud sigma
  Calibration: rig imu parameters
  Parameter: value sigma unit is_observed shown_by
  CurrentDepth: number stamp camera view_from_camera depth sigma metric points is_sure
  OccupancyGrid: cells resolution origin
  settings: mode camera_height calibration threads map_frame odom_frame base_frame publish_tf input_qos max_offset
    image.max_pixels image.working_pixels image.mask image.rectified flow.backend flow.weights flow.download
    flow.device flow.model flow.precision flow.iterations flow.guided_scale window.size window.rounds window.parallax
    window.residual_model tracker.enabled tracker.points tracker.parallax tracker.self_calibrate lidar.register
    lidar.voxel loop_closure.enabled loop_closure.max_places planar imu.enabled imu.calibration wheels.enabled
    depth.rate depth.full_size depth.unit image.axes camera.fov camera.model camera.baseline_unit flow.engine
    map.load map.save extrinsics.refine camera.readout publish_map_tf map.initial_pose grid.enabled grid.resolution
    grid.min_height grid.max_height image.whole_lens extra_images global_adjustment
  voldor demo: --params --set --output --offline
  voldor run: --params --set --mode --calibration --stride --rate --image-topic --info-topic --right-topic
    --depth-topic --points-topic --output --save-depth --bag --imu-topic --wheels-topic --start --duration
    --colmap
  voldor play: --params --set --mode --calibration --stride --rate --image-topic --info-topic --right-topic
    --depth-topic --points-topic --speed --loop --clock --no-wait --imu-topic --wheels-topic --start --duration
  voldor fit: --params --set --mode --calibration --stride --rate --image-topic --info-topic --right-topic
    --depth-topic --points-topic
  voldor calibrate: --params --set --fov --stride --rate --start --duration --image-topic --output --imu-topic
    --wheels-topic
  voldor export: --params --set --output
  voldor grid: --output
  voldor batch: --params --set --mode --calibration --stride --rate --image-topic --info-topic --right-topic
    --depth-topic --points-topic --output --save-depth --bag --imu-topic --wheels-topic --start --duration --workers
  files: trajectory.txt trajectory_refined.txt summary.json report.png cloud.ply depth bag frames.csv
    calibration.yaml colmap
  files with a map: trajectory_map.txt
  files with a grid: grid.yaml grid.pgm
  frames.csv: frame stamp time state placed_by scale_source doubt fault inliers speed forward_speed turn_rate
    speed_sigma turn_rate_sigma position_sigma rotation_sigma wheel_speed wheel_side_speed wheel_turn_rate
    gyro_turn_rate rpe_position rpe_rotation
  summary: version complete input mode frames tracked_frames placed_by lost_frames skipped_frames keyframes
    flow_backend flow_fallback metric scale registered_scans loops cpu_ms_per_frame latency_ms errors settings
    warnings doubtful_frames metric_from imu flow_engine localised_frames warning_details
    global_adjustment colmap
  topics: image camera_info right/image right/camera_info depth/image points /tf_static odom /tf /diagnostics
    ~/map_odom ~/depth/image ~/depth/camera_info ~/rigidness ~/flow ~/cloud ~/path ~/set_pose reset pause resume
    imu wheel/odom ~/odom_fast ~/depth/sigma ~/depth/points depth/camera_info save_map gyro accel ~/scan
  topics with a map: map initialpose
  topics with an extra camera: ~/extra1/depth/image ~/extra1/depth/sigma ~/extra1/depth/camera_info
  diagnostics: state mode input_rate_hz output_rate_hz latency_ms latency_p99_ms frames_received frames_processed
    frames_dropped frames_late frames_rejected failures loops scale_source scale flow_backend flow_fallback
    registration registered_scans loop_closure doubt fault frames_doubtful placed_by imu_time_offset_ms
    flow_engine localised calibration.camera.focal_length calibration.camera.radial calibration.camera.readout cameras
  launch: image camera_info right_image right_camera_info depth_image points odom mode calibration camera_height
    base_frame odom_frame publish_tf use_sim_time params_file namespace bag rviz python imu wheel_odom planar
    imu.calibration depth_camera_info camera.fov map.load map.save set_pose gyro accel extrinsics.refine
    scan map.initial_pose grid.enabled publish_map_tf extra_images
  programs: voldor voldor_node
alone:  # Flags that exclude others, or need an extra.
  voldor run: --fov --view --gyro-topic --accel-topic --extra-topic
  voldor calibrate: --fov --extra-topic
  voldor play: --fov --gyro-topic --accel-topic --extra-topic
  voldor batch: --fov --scheduler --gyro-topic --accel-topic --extra-topic
arguments:
  Camera: width height fx fy cx cy distortion model is_cropped
  Rig: camera right right_from_left camera_from_lidar depth_camera camera_from_depth camera_from_base readout
    extra_cameras
  ExtraCamera: name camera camera_from_extra
  Odometry: camera config background
  Odometry.process: image stamp right depth points point_times extra_images
  Odometry.current_depth: extra
  Odometry.set_pose: pose
  Odometry.hint_pose: pose radius
  Odometry.set_initial_pose: x y yaw covariance
  Odometry.save_map: file
  Odometry.set_rig: camera
  Odometry.set_down: direction
  Odometry.add_imu: stamp angular_velocity acceleration
  Odometry.add_wheels: stamp linear angular
  Odometry.set_imu: imu
  Odometry.set_mount: camera_from_base
  Imu: camera_from_imu gyroscope_noise_density gyroscope_random_walk accelerometer_noise_density
    accelerometer_random_walk time_offset
  Config.set: name value
  Config.update: values
