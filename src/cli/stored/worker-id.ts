import { readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { workerOf } from '../../store/operations/upkeep.ts';

let known: string | undefined;

/** Where this process's id has a meaning. Containers can share a host name and not their processes. */
function place(): string {
  try {
    known ??= `${hostname()}/${readlinkSync('/proc/self/ns/pid').replace(/\D/g, '')}:`;
  } catch {
    known = `${hostname()}:`;
  }
  return known;
}

export function ownWorkerId(): string {
  return place() + process.pid;
}

/** Whether the holder of a lease was a process beside this one that has ended. Any other must outlast its lease. */
export function isDead(holder: string | null): boolean {
  const workerId = workerOf(holder);
  if (!workerId?.startsWith(place())) return false;
  try {
    // Signal 0 only asks whether the process exists.
    process.kill(Number(workerId.slice(place().length)), 0);
    return false;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'ESRCH';
  }
}
