<?xml version="1.0"?>
<!-- An invented arm of seven joints. -->
<robot name="arm">
  <link name="link0"/>
  <joint name="joint1" type="revolute">
    <parent link="link0"/> <child link="link1"/>
    <origin xyz="0 0 0.3"/> <axis xyz="0 0 1"/>
    <limit lower="-2.8" upper="2.8" effort="80" velocity="1.5"/>
  </joint>
  <link name="link1">
    <inertial>
      <origin xyz="0.01 -0.02 0.08"/> <mass value="4.0"/>
      <inertia ixx="0.032" iyy="0.028" izz="0.02" ixy="0.0002" ixz="-0.0005" iyz="0.0003"/>
    </inertial>
  </link>
  <joint name="joint2" type="revolute">
    <parent link="link1"/> <child link="link2"/>
    <origin xyz="0 0 0.06"/> <axis xyz="0 1 0"/>
    <limit lower="-2.8" upper="2.8" effort="80" velocity="1.5"/>
  </joint>
  <link name="link2">
    <inertial>
      <origin xyz="0.01 0.02 0.08"/> <mass value="4.0"/>
      <inertia ixx="0.032" iyy="0.028" izz="0.02" ixy="0.0002" ixz="-0.0005" iyz="0.0003"/>
    </inertial>
  </link>
  <joint name="joint3" type="revolute">
    <parent link="link2"/> <child link="link3"/>
    <origin xyz="0 0 0.2"/> <axis xyz="0 0 1"/>
    <limit lower="-2.8" upper="2.8" effort="50" velocity="1.5"/>
  </joint>
  <link name="link3">
    <inertial>
      <origin xyz="0.01 -0.02 0.08"/> <mass value="3.0"/>
      <inertia ixx="0.024" iyy="0.021" izz="0.015" ixy="0.0002" ixz="-0.0005" iyz="0.0003"/>
    </inertial>
  </link>
  <joint name="joint4" type="revolute">
    <parent link="link3"/> <child link="link4"/>
    <origin xyz="0.06 0 0.16"/> <axis xyz="0 1 0"/>
    <limit lower="-2.8" upper="2.8" effort="50" velocity="1.5"/>
  </joint>
  <link name="link4">
    <inertial>
      <origin xyz="0.01 0.02 0.08"/> <mass value="3.0"/>
      <inertia ixx="0.024" iyy="0.021" izz="0.015" ixy="0.0002" ixz="-0.0005" iyz="0.0003"/>
    </inertial>
  </link>
  <joint name="joint5" type="revolute">
    <parent link="link4"/> <child link="link5"/>
    <origin xyz="-0.06 0 0.2"/> <axis xyz="0 0 1"/>
    <limit lower="-2.8" upper="2.8" effort="15" velocity="1.5"/>
  </joint>
  <link name="link5">
    <inertial>
      <origin xyz="0.01 -0.02 0.08"/> <mass value="2.0"/>
      <inertia ixx="0.016" iyy="0.014" izz="0.01" ixy="0.0002" ixz="-0.0005" iyz="0.0003"/>
    </inertial>
  </link>
  <joint name="joint6" type="revolute">
    <parent link="link5"/> <child link="link6"/>
    <origin xyz="0 0 0.16"/> <axis xyz="0 1 0"/>
    <limit lower="-2.8" upper="2.8" effort="15" velocity="1.5"/>
  </joint>
  <link name="link6">
    <inertial>
      <origin xyz="0.01 0.02 0.08"/> <mass value="1.5"/>
      <inertia ixx="0.012" iyy="0.0105" izz="0.0075" ixy="0.0002" ixz="-0.0005" iyz="0.0003"/>
    </inertial>
  </link>
  <joint name="joint7" type="revolute">
    <parent link="link6"/> <child link="link7"/>
    <origin xyz="0.05 0 0.1"/> <axis xyz="0 0 1"/>
    <limit lower="-2.8" upper="2.8" effort="15" velocity="1.5"/>
  </joint>
  <link name="link7">
    <inertial>
      <origin xyz="0.01 -0.02 0.08"/> <mass value="1.0"/>
      <inertia ixx="0.008" iyy="0.007" izz="0.005" ixy="0.0002" ixz="-0.0005" iyz="0.0003"/>
    </inertial>
  </link>
  <joint name="flange" type="fixed">
    <parent link="link7"/> <child link="hand"/> <origin xyz="0 0 0.12"/>
  </joint>
  <link name="hand"/>
</robot>
