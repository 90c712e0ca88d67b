import type { Manager } from '../index.ts';
import { type ScheduleOverview, UNNAMED } from '../inspect/types.ts';
import type { Schedule } from '../schedule/schedule.ts';

/** A schedule is told by its name and key, and by its place among those that share both. */
function identified<T extends { name?: string; key?: string | null }>(schedules: T[]): [id: string, schedule: T][] {
  const seen = new Map<string, number>();
  return schedules.map((schedule) => {
    const group = JSON.stringify([schedule.name ?? UNNAMED, schedule.key ?? null]);
    const place = seen.get(group) ?? 0;
    seen.set(group, place + 1);
    return [`${group}${place}`, schedule];
  });
}

export function withIds(schedules: ScheduleOverview[]): (ScheduleOverview & { id: string })[] {
  return identified(schedules).map(([id, schedule]) => ({ ...schedule, id }));
}

export async function findSchedule(manager: Manager, id: string): Promise<Schedule | undefined> {
  return new Map(identified(await manager.schedules())).get(id);
}
