<Context backgroundProcessorDelay="1">
  <JarScanner scanClassPath="false"/>
  <Manager processExpiresFrequency="1"/>
</Context>
