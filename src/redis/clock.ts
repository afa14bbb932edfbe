/** A date in the year 2255, in milliseconds. */
const FAR_AHEAD = 9_000_000_000_000;

/**
 * Opens a script: `now` is Redis's clock in milliseconds, the only one that all replicas share. A user who may not
 * run TIME reads the same clock from how long a key has left until a known date. The last key is a scratch key for that.
 */
export const LUA_NOW = `
local now
local time = redis.pcall('TIME')
if time.err then
  local scratch = KEYS[#KEYS]
  redis.call('SET', scratch, '', 'PX', 60000)
  redis.call('PEXPIREAT', scratch, '${FAR_AHEAD}')
  now = ${FAR_AHEAD} - redis.call('PTTL', scratch)
  redis.call('DEL', scratch)
else
  now = time[1] * 1000 + math.floor(time[2] / 1000)
end`;

/** What the probe tries for the clock. */
export const CLOCK_TRIAL = `
if redis.pcall('TIME').err then
  try('PEXPIREAT', scratch, 1)
  try('PTTL', scratch)
  try('DEL', scratch)
end`;
