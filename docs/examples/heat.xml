<?xml version="1.0"?>
<adios-config host-language="C">
  <adios-group name="restart">
    <var name="iteration" type="integer"/>
    <var name="rows" type="integer"/>
    <var name="columns" type="integer"/>
    <var name="first_row" type="integer" write="no"/>
    <var name="own_rows" type="integer" write="no"/>
    <global-bounds dimensions="rows,columns" offsets="first_row,0">
      <var name="T" type="double" dimensions="own_rows,columns"/>
    </global-bounds>
  </adios-group>

  <adios-group name="analysis">
    <var name="iteration" type="integer"/>
    <var name="rows" type="integer"/>
    <var name="columns" type="integer"/>
    <var name="first_row" type="integer" write="no"/>
    <var name="own_rows" type="integer" write="no"/>
    <global-bounds dimensions="rows,columns" offsets="first_row,0">
      <var name="T" type="real" dimensions="own_rows,columns" mesh="plate" transform="none"/>
    </global-bounds>
    <attribute name="units" path="/T" value="K"/>
    <mesh name="plate" type="uniform" time-varying="no" time-steps="iteration">
      <dimensions value="rows,columns"/>
      <spacing value="0.5,0.5"/>
    </mesh>
  </adios-group>

  <adios-group name="diagnostic">
    <var name="iteration" type="integer"/>
    <var name="columns" type="integer" write="no"/>
    <global-bounds dimensions="columns" offsets="0">
      <var name="profile" type="double" dimensions="columns" copy-on-write="yes"/>
    </global-bounds>
    <attribute name="description" path="/profile" value="the mean temperature of each column"/>
  </adios-group>

  <method group="restart" method="MPI"/>
  <method group="analysis" method="POSIX" priority="2" iterations="2">AsyncWrite=true</method>
  <method group="diagnostic" method="POSIX"/>

  <buffer size-MB="64" allocate-time="now"/>
</adios-config>
