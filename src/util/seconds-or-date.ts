/** In seconds this is September 2001 as a date, and 31 years as a length of time. */
const EARLIEST_DATE = 1e9;
const YEAR = 366 * 86_400_000;

/**
 * The time that is left, by a number that should count seconds. Some servers write a Unix time there, in seconds or
 * milliseconds, so a number that is a date within a year of `now` is read as one. The result may then be negative.
 */
export function timeLeftBy(number: number, now: number): number {
  const untilDate = [number * 1000 - now, number - now].find((time) => Math.abs(time) <= YEAR);
  return number >= EARLIEST_DATE && untilDate !== undefined ? untilDate : number * 1000;
}
