// @ts-check
'use strict';

// Makes this thread's heap follow its prmm budget. Load it with `--require`, which worker threads
// inherit. Under `prmm run` it is not needed.

/** @type {string[]} */
const places = process.env.PRMM_ADAPTERS
  ? [process.env.PRMM_ADAPTERS]
  : ['/usr/lib/prmm/libprmm_adapters.so', '/usr/local/lib/prmm/libprmm_adapters.so'];

const library = places.find(require('node:fs').existsSync);
try {
  if (!library) throw new Error(`there is no ${places[0]}; install prmm, or use \`prmm run\``);
  process.dlopen({ exports: {} }, library);
} catch (error) {
  const reason = error instanceof Error ? error.message : String(error);
  process.stderr.write(`prmm: node does not take part: ${reason}\n`);
}
