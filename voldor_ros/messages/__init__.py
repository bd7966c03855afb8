"""ROS messages in and out, without rclpy: images, clouds, pairing, transforms and the base's pose."""
