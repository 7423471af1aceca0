<project default="all">
  <property environment="env"/>
  <target name="all">
    <zip destfile="sources.zip" basedir="${env.WORKLOADS}/javac"/>
    <unzip src="sources.zip" dest="sources"/>
    <replaceregexp match="/\*.*?\*/" replace="" flags="gs">
      <fileset dir="sources"/>
    </replaceregexp>
    <checksum totalproperty="sum" todir="sums">
      <fileset dir="sources"/>
    </checksum>
    <!-- Both streams of these JVMs become values that the build goes on to use. -->
    <java classname="org.h2.tools.Shell" classpath="/usr/share/java/h2.jar" fork="true" failonerror="true" outputproperty="answer">
      <jvmarg line="${env.JAVA_OPTS}"/>
      <arg line="-url jdbc:h2:mem: -sql 'select sum(x) from system_range(1, 100000)'"/>
    </java>
    <exec executable="java" failonerror="true" outputproperty="version">
      <arg value="-version"/>
    </exec>
    <echo message="${sum}${line.separator}${answer}${line.separator}${version}"/>
  </target>
</project>
