<project default="all">
  <property environment="env"/>
  <property name="sources" value="${env.WORKLOADS}/javac/java.base"/>
  <target name="all">
    <delete dir="classes"/>
    <mkdir dir="classes"/>
    <parallel failonany="true">
      <javac srcdir="${sources}" destdir="classes" fork="true" includeantruntime="false" sourcepath="" nowarn="true">
        <compilerarg line="--patch-module java.base=${sources} -implicit:none"/>
      </javac>
      <java classname="org.h2.tools.RunScript" classpath="/usr/share/java/h2.jar" fork="true" failonerror="true" output="answers" logError="true">
        <arg line="-url jdbc:h2:mem: -script ${env.JOBS}/orders.sql -showResults"/>
      </java>
    </parallel>
  </target>
</project>
