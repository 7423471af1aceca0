// Preloaded in one plain run, to log the collector's pauses in the form of a JVM's log.
const { appendFileSync } = require('node:fs');
const { GCProfiler } = require('node:v8');

const profiler = new GCProfiler();
profiler.start();
process.on('exit', () => {
  const microseconds = profiler.stop().statistics.reduce((sum, { cost }) => sum + cost, 0);
  appendFileSync(`${process.env.PAUSES_DIR}/${process.pid}`, `Pause ${(microseconds / 1000).toFixed(3)}ms\n`);
});
