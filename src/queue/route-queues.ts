import type { Ahead, Entry, Priority } from './permit-request.ts';
import { countBefore } from './sorted.ts';

interface Lane<T> {
  readonly priority: Priority;
  readonly route: string;
  /** In order of arrival. */
  readonly entries: T[];
}

/** The order of the line: normal before background, and then by arrival. */
function goesBefore({ ticket: a, id: aId }: Entry, { ticket: b, id: bId }: Entry): boolean {
  if (a.priority !== b.priority) return a.priority === 'normal';
  return a.arrivedAt === b.arrivedAt ? aId < bId : a.arrivedAt < b.arrivedAt;
}

/** Those who stand in line. Each route and priority has a lane, so that a paused route is passed without a walk. */
export class Lanes<T extends Entry> {
  size = 0;
  /** There are four routes and two priorities. */
  readonly #lanes: Lane<T>[] = [];

  /** Adding one that is there already changes nothing. */
  add(entry: T): void {
    const { entries, index } = this.#placeOf(entry);
    if (entries[index] === entry) return;
    entries.splice(index, 0, entry);
    this.size++;
  }

  remove(entry: T): void {
    const { entries, index } = this.#placeOf(entry);
    if (entries[index] !== entry) return;
    entries.splice(index, 1);
    this.size--;
  }

  /** The first of each lane, in the order of the line. */
  heads(): T[] {
    return this.#lanes.flatMap(({ entries }) => entries[0] ?? []).sort((a, b) => (goesBefore(a, b) ? -1 : 1));
  }

  /** Counts those on the routes that `isOpen`: all of them, or only those who go before `entry`. */
  count(isOpen: (route: string) => boolean, entry?: T): Ahead {
    const counts = { normal: 0, background: 0 };
    for (const { priority, route, entries } of this.#lanes) {
      if (isOpen(route)) counts[priority] += countBefore(entries, (other) => !entry || goesBefore(other, entry));
    }
    return counts;
  }

  #placeOf(entry: T): { entries: T[]; index: number } {
    const { priority, route } = entry.ticket;
    let lane = this.#lanes.find((each) => each.priority === priority && each.route === route);
    if (!lane) {
      lane = { priority, route, entries: [] };
      this.#lanes.push(lane);
    }
    return { entries: lane.entries, index: countBefore(lane.entries, (other) => goesBefore(other, entry)) };
  }
}
