// The scripted agent as an A2A 0.3 server, on SDK 0.3.14.
import { randomUUID } from 'node:crypto';

import type { Message } from 'a2a-sdk-03';
import { DefaultRequestHandler, InMemoryTaskStore } from 'a2a-sdk-03/server';
import type { ExecutionEventBus, RequestContext } from 'a2a-sdk-03/server';
import { agentCardHandler, jsonRpcHandler, UserBuilder } from 'a2a-sdk-03/server/express';

import { cancelTask, play, profile } from './script.js';
import { serve, url } from './serve.js';

function execute({ taskId, contextId, task, userMessage }: RequestContext, bus: ExecutionEventBus): Promise<void> {
  const said = (text: string): Message => ({ kind: 'message', messageId: randomUUID(), role: 'agent', contextId, parts: [{ kind: 'text', text }] });
  const [part] = userMessage.parts;
  return play({
    taskId,
    text: part.kind === 'text' ? part.text : '',
    continued: task !== undefined,
    message: (text) => bus.publish(said(text)),
    submit() {
      if (!task) bus.publish({ kind: 'task', id: taskId, contextId, status: { state: 'submitted' } });
    },
    status(state, text) {
      const status = { state, message: text ? said(text) : undefined };
      bus.publish({ kind: 'status-update', taskId, contextId, status, final: state !== 'working' });
    },
    chunk(text, append, lastChunk) {
      bus.publish({ kind: 'artifact-update', taskId, contextId, append, lastChunk, artifact: { artifactId: 'answer', parts: [{ kind: 'text', text }] } });
    },
  });
}

const requestHandler = new DefaultRequestHandler({ ...profile, url, protocolVersion: '0.3.0' }, new InMemoryTaskStore(), { execute, cancelTask });
serve(agentCardHandler({ agentCardProvider: requestHandler }), jsonRpcHandler({ requestHandler, userBuilder: UserBuilder.noAuthentication }));
