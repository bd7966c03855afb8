<?xml version="1.0" encoding="UTF-8"?>
<!-- For a process that publishes images through Fast DDS. Its default shared memory of 512 kB holds no VGA colour
     image, so that parts are lost, and are sent again up to 100 ms later. -->
<profiles xmlns="http://www.eprosima.com">
  <transport_descriptors>
    <transport_descriptor>
      <transport_id>large_images</transport_id>
      <type>SHM</type>
      <segment_size>33554432</segment_size>
    </transport_descriptor>
  </transport_descriptors>
  <participant profile_name="large_images" is_default_profile="true">
    <rtps>
      <userTransports>
        <transport_id>large_images</transport_id>
      </userTransports>
    </rtps>
  </participant>
</profiles>
