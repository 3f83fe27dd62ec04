import { AgentCard, Task } from '@a2a-js/sdk';
import { AgentEvent, DefaultRequestHandler, InMemoryTaskStore, type AgentExecutor } from '@a2a-js/sdk/server';
import { agentCardHandler, jsonRpcHandler, UserBuilder } from '@a2a-js/sdk/server/express';
import express from 'express';

const shouter: AgentExecutor = {
  async execute({ taskId, contextId, userMessage }, bus) {
    const text = userMessage.parts.map(({ content }) => (content?.$case === 'text' ? content.value : '')).join('');
    const artifacts = [{ artifactId: 'shout', parts: [{ text: text.toUpperCase() }] }];
    const status = { state: 'TASK_STATE_COMPLETED' };
    bus.publish(AgentEvent.task(Task.fromJSON({ id: taskId, contextId, status, artifacts })));
  },
  async cancelTask() {}, // its tasks end at once
};

const port = Number(process.env.PORT ?? 9999);
const card = AgentCard.fromJSON({
  name: 'Shouter',
  description: 'Answers in capitals.',
  version: '1.0.0',
  supportedInterfaces: [{ url: `http://127.0.0.1:${port}/`, protocolBinding: 'JSONRPC', protocolVersion: '1.0' }],
  capabilities: {},
  defaultInputModes: ['text/plain'],
  defaultOutputModes: ['text/plain'],
  skills: [{ id: 'shout', name: 'Shout', description: 'Repeats text in capitals.', tags: ['text'] }],
});
const requestHandler = new DefaultRequestHandler(card, new InMemoryTaskStore(), shouter);
express()
  .use('/.well-known/agent-card.json', agentCardHandler({ agentCardProvider: requestHandler }))
  .use(jsonRpcHandler({ requestHandler, userBuilder: UserBuilder.noAuthentication }))
  .listen(port, '127.0.0.1');
