// One OpenTelemetry span for each attempt of every task in the process.
// npm install @opentelemetry/api @opentelemetry/sdk-trace-base
import { subscribe } from 'node:diagnostics_channel';
import { SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { BasicTracerProvider, InMemorySpanExporter, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-base';
import Manager from 'taskager';

// Your application has its own provider and exporter.
const exporter = new InMemorySpanExporter();
const provider = new BasicTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
trace.setGlobalTracerProvider(provider);

const tracer = trace.getTracer('taskager');
const spans = new WeakMap();

subscribe('taskager:taskStarted', ({ task }) => {
  const attributes = { 'task.id': task.id, 'task.channel': task.channel, 'task.attempt': task.attempt };
  spans.set(task, tracer.startSpan(task.name ?? 'task', { kind: SpanKind.CONSUMER, attributes }));
});

subscribe('taskager:attemptEnded', ({ task, error }) => {
  const span = spans.get(task);
  // A task that its condition skipped never started.
  if (!spans.delete(task)) return;
  if (error) span.recordException(error);
  span.setStatus({ code: error ? SpanStatusCode.ERROR : SpanStatusCode.OK }).end();
});

const manager = new Manager({ backoff: '10ms' });
manager.use('mail', (task) => {
  if (task.attempt === 1) throw new Error('the server is busy');
});
await manager.result(await manager.add('mail', { to: 'ada@example.com' }));
await manager.stop();

await provider.forceFlush();
for (const { name, attributes, status } of exporter.getFinishedSpans()) {
  console.log(`${name}, attempt ${attributes['task.attempt']}: ${SpanStatusCode[status.code]}`);
}
// prints: mail, attempt 1: ERROR
// prints: mail, attempt 2: OK
