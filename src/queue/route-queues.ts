import type { Ahead, Priority, QueueEntry } from './permit-request.ts';
import { countBefore } from './sorted.ts';

interface RouteQueue<T> {
  readonly priority: Priority;
  readonly route: string;
  /** In order of arrival. */
  readonly entries: T[];
}

/** The order of the queue: normal before background, and then by arrival. */
function goesBefore({ request: a, id: aId }: QueueEntry, { request: b, id: bId }: QueueEntry): boolean {
  if (a.priority !== b.priority) return a.priority === 'normal';
  return a.arrivedAt === b.arrivedAt ? aId < bId : a.arrivedAt < b.arrivedAt;
}

/** The waiting requests. Each route and priority has a queue, so that a paused route is passed without a walk. */
export class RouteQueues<T extends QueueEntry> {
  size = 0;
  /** There are four routes and two priorities. */
  readonly #queues: RouteQueue<T>[] = [];

  /** Adding one that is there already changes nothing, and gives false. */
  add(entry: T): boolean {
    const { entries, index } = this.#placeOf(entry);
    if (entries[index] === entry) return false;
    entries.splice(index, 0, entry);
    this.size++;
    return true;
  }

  remove(entry: T): void {
    const { entries, index } = this.#placeOf(entry);
    if (entries[index] !== entry) return;
    entries.splice(index, 1);
    this.size--;
  }

  /** The first of each queue, in the order of the queue. */
  heads(): T[] {
    return this.#queues.flatMap(({ entries }) => entries[0] ?? []).sort((a, b) => (goesBefore(a, b) ? -1 : 1));
  }

  /** Counts those on the routes that `isOpen`: all of them, or only those who go before `entry`. */
  count(isOpen: (route: string) => boolean, entry?: T): Ahead {
    const counts = { normal: 0, background: 0 };
    for (const { priority, route, entries } of this.#queues) {
      if (isOpen(route)) counts[priority] += countBefore(entries, (other) => !entry || goesBefore(other, entry));
    }
    return counts;
  }

  #placeOf(entry: T): { entries: T[]; index: number } {
    const { priority, route } = entry.request;
    let queue = this.#queues.find((each) => each.priority === priority && each.route === route);
    if (!queue) {
      queue = { priority, route, entries: [] };
      this.#queues.push(queue);
    }
    return { entries: queue.entries, index: countBefore(queue.entries, (other) => goesBefore(other, entry)) };
  }
}
