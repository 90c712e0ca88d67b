// Compiled, never run.
import { createServer } from 'node:http';
import Manager from 'taskager';
import { type DashboardOptions, dashboard } from 'taskager/dashboard';

const options: DashboardOptions = { token: false, hosts: ['jobs.example.com'], readOnly: true };
createServer(dashboard(new Manager(), options));
createServer(dashboard(new Manager<{ greet: { payload: string; result: number } }>()));

// @ts-expect-error: a token is text or false
dashboard(new Manager(), { token: true });
// @ts-expect-error: it takes a manager
dashboard({});
