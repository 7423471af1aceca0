// Something for jest to transform, sandbox and run.
const { expect, test } = require('@jest/globals');
const { lastValueFrom, map, range, toArray } = require('rxjs');

test.each([10, 1000, 100000])('a stream of %i records keeps its order', async (count) => {
  const records = await lastValueFrom(range(count).pipe(map((id) => ({ id })), toArray()));
  expect(records.findIndex(({ id }, index) => id !== index)).toBe(-1);
  expect(records).toHaveLength(count);
});
