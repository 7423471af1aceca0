'use strict';
// Things that ordinary Node programs do. The first argument names one, and it prints a line.
const { execFileSync } = require('node:child_process');
const fs = require('node:fs');
const v8 = require('node:v8');
const vm = require('node:vm');
const { setTimeout: sleep } = require('node:timers/promises');
const { Worker } = require('node:worker_threads');

/** Keeps `kept` records of about 250 bytes, and makes `made` in all, without ever yielding. */
function churn(kept, made) {
  const records = [];
  for (let n = 0; n < made; n++) records[n % kept] = { values: new Array(22).fill(n) };
  return records;
}

const habits = {
  churn,
  leak: () => churn(Infinity, Infinity),
  /** Keeps arrays of 8 KiB, and yields now and then. */
  async keep(mib) {
    const kept = [];
    while (kept.length < mib * 128) {
      if (kept.push(new Array(1024).fill(0.5)) % 256 === 0) await sleep(1);
    }
  },
  exit() {
    churn(1000, 400_000);
    process.exit(0);
  },
  async buffers(keptMib, madeMib) {
    const buffers = [];
    for (let n = 0; n < madeMib; n++) {
      buffers[n % keptMib] = Buffer.alloc(1 << 20, n);
      if (n % 4 === 0) await sleep(8);
    }
  },
  /** Works, and then waits for a child that takes `mib`. */
  build(kept, made, mib) {
    const records = churn(kept, made);
    execFileSync('python3', ['-c', `b'x' * (${mib} << 20)`]);
    console.log(records.length);
  },
  async cache() {
    const source = '(function square(x) { return x * x; })(3)';
    if (!fs.existsSync('cache')) return fs.writeFileSync('cache', new vm.Script(source).createCachedData());
    churn(100_000, 600_000);
    console.log('rejected', new vm.Script(source, { cachedData: fs.readFileSync('cache') }).cachedDataRejected);
  },
  surroundings() {
    console.log(process.execArgv, process.env.NODE_OPTIONS, Object.keys(require.cache).length);
  },
  maximum: () => console.log(Math.floor(v8.getHeapStatistics().heap_size_limit / 2 ** 20)),
  async worker(mib) {
    const source = 'for (const all = []; ; ) all.push(new Array(1000).fill(0));';
    const worker = new Worker(source, { eval: true, resourceLimits: { maxOldGenerationSizeMb: mib } });
    console.log(await new Promise((resolve) => worker.once('error', (error) => resolve(error.code))));
  },
};

const [habit, ...numbers] = process.argv.slice(2);
Promise.resolve(habits[habit](...numbers.map(Number))).then(() => console.log('done'));
