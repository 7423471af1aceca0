// Preloaded to log the collector's pauses in the form of a JVM's log.
const { appendFileSync } = require('node:fs');
const { GCProfiler } = require('node:v8');

const profiler = new GCProfiler();
profiler.start();
process.on('exit', () => {
  const lines = profiler.stop().statistics.map(({ cost }) => `Pause ${(cost / 1000).toFixed(3)}ms\n`);
  appendFileSync(`${process.env.PAUSES_DIR}/${process.pid}`, lines.join(''));
});
