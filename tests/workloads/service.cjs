'use strict';
// The service workload for Node; see README.md. With the argument `worker` it runs in a worker
// thread. Each record has a buffer, which is outside the heap.
const http = require('node:http');
const readline = require('node:readline');
const { Worker, isMainThread } = require('node:worker_threads');

const RECORDS_A_MIB = 330;
const store = [];
let seed = 1;

function build(value) {
  let items = null;
  for (let n = 0; n < 64; n++) items = { value: value + n, next: items };
  return { items, blob: Buffer.allocUnsafeSlow(256).fill(value) };
}

function handle(request, response) {
  const sums = [];
  for (let n = 0; n < 500; n++) {
    seed = (seed * 48271) % 2147483647;
    const at = seed % store.length;
    const values = [];
    for (let item = store[at].items; item; item = item.next) values.push({ value: item.value });
    const sum = values.reduce((total, { value }) => total + value, store[at].blob[0]);
    if (n % 4 === 0) store[at] = build(sum % 1000);
    sums.push({ at, sum });
  }
  response.end(JSON.stringify(sums));
}

function get(options) {
  return new Promise((resolve, reject) => {
    const read = (response) => response.toArray().then((parts) => resolve(JSON.parse(Buffer.concat(parts))));
    http.get(options, read).on('error', reject);
  });
}

async function serve() {
  const server = http.createServer(handle).listen(0, '127.0.0.1');
  server.keepAliveTimeout = 0;
  await new Promise((resolve) => server.once('listening', resolve));
  const options = { host: '127.0.0.1', port: server.address().port, agent: new http.Agent({ keepAlive: true }) };
  console.log(`ready ${options.port}`);
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [, live, units] = line.split(' ').map(Number);
    store.length = Math.min(store.length, live * RECORDS_A_MIB);
    while (store.length < live * RECORDS_A_MIB) store.push(build(store.length));
    let [checksum, pause] = [0, 0];
    for (let n = 0; n < 2 * units; n++) {
      const began = performance.now();
      checksum = (await get(options)).reduce((total, { sum }) => (total + sum) % 1000000007, checksum);
      pause = Math.max(pause, performance.now() - began);
    }
    console.log(`work ${checksum} ${Math.round(pause)}`);
  }
  options.agent.destroy();
  server.close();
}

if (isMainThread && process.argv[2] === 'worker') process.stdin.pipe(new Worker(__filename, { stdin: true }).stdin);
else serve();
