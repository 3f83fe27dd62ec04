// The scripted agent as an A2A 1.0 server, on SDK 1.3.0.
import { randomUUID } from 'node:crypto';

import { AgentCard, Message, Task, TaskArtifactUpdateEvent, TaskStatusUpdateEvent } from '@a2a-js/sdk';
import { AgentEvent, DefaultRequestHandler, InMemoryTaskStore } from '@a2a-js/sdk/server';
import type { ExecutionEventBus, RequestContext } from '@a2a-js/sdk/server';
import { agentCardHandler, jsonRpcHandler, UserBuilder } from '@a2a-js/sdk/server/express';

import { cancelTask, play, profile } from './script.js';
import { serve, url } from './serve.js';

function execute({ taskId, contextId, task, userMessage }: RequestContext, bus: ExecutionEventBus): Promise<void> {
  const said = (text: string): object => ({ messageId: randomUUID(), role: 'ROLE_AGENT', contextId, parts: [{ text }] });
  return play({
    taskId,
    text: String(userMessage.parts[0].content?.value),
    continued: task !== undefined,
    message: (text) => bus.publish(AgentEvent.message(Message.fromJSON(said(text)))),
    submit() {
      const submitted = Task.fromJSON({ id: taskId, contextId, status: { state: 'TASK_STATE_SUBMITTED' } });
      bus.publish(AgentEvent.task(task ?? submitted));
    },
    status(state, text) {
      const status = { state: `TASK_STATE_${state.toUpperCase().replace('-', '_')}`, message: text && said(text) };
      bus.publish(AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON({ taskId, contextId, status })));
    },
    chunk(text, append, lastChunk) {
      const update = { taskId, contextId, append, lastChunk, artifact: { artifactId: 'answer', parts: [{ text }] } };
      bus.publish(AgentEvent.artifactUpdate(TaskArtifactUpdateEvent.fromJSON(update)));
    },
  });
}

const card = AgentCard.fromJSON({ ...profile, supportedInterfaces: [{ url, protocolBinding: 'JSONRPC', protocolVersion: '1.0' }] });
const requestHandler = new DefaultRequestHandler(card, new InMemoryTaskStore(), { execute, cancelTask });
serve(agentCardHandler({ agentCardProvider: requestHandler }), jsonRpcHandler({ requestHandler, userBuilder: UserBuilder.noAuthentication }));
