#!/bin/sh
# Gradle compiles a project and makes its jar.
set -eu
mkdir -p src/main/java
echo "apply plugin: 'java'" >build.gradle
echo 'class Main { public static void main(String[] words) { System.out.println(6 * 7); } }' >src/main/java/Main.java
gradle --offline --no-daemon --quiet --gradle-user-home gradle jar
java -cp build/libs/*.jar Main
