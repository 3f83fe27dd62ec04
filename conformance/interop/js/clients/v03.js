// The client of SDK 0.3.14, with its requests and answers in the terms of scenarios.js.
import { randomUUID } from 'node:crypto';

import { ClientFactory } from 'a2a-sdk-03/client';

import { agentUrl } from './caller.js';

export const connect = () => new ClientFactory().createFromUrl(agentUrl);

const kinds = { task: 'task', message: 'message', 'status-update': 'statusUpdate', 'artifact-update': 'artifactUpdate' };
const unwrap = (config) => config.pushNotificationConfig;

export const dialect = {
  request: (text, { wait = true, push, ...ids } = {}) => ({
    message: { kind: 'message', messageId: randomUUID(), role: 'user', parts: [{ kind: 'text', text }], ...ids },
    configuration: { blocking: wait, pushNotificationConfig: push },
  }),
  state: ({ status }) => status.state,
  texts: ({ parts }) => parts.map((part) => part.text),
  event: (event) => ({ ...event, kind: kinds[event.kind] }),
  streamError: (error) => error.cause ?? error,
  pushed: (body) => dialect.event(body),
  pushConfigs: (client, id, options) => ({
    create: (pushNotificationConfig) => client.setTaskPushNotificationConfig({ taskId: id, pushNotificationConfig }, options).then(unwrap),
    get: (pushNotificationConfigId) => client.getTaskPushNotificationConfig({ id, pushNotificationConfigId }, options).then(unwrap),
    list: async () => (await client.listTaskPushNotificationConfig({ id }, options)).map(unwrap),
    delete: (pushNotificationConfigId) => client.deleteTaskPushNotificationConfig({ id, pushNotificationConfigId }, options),
  }),
  authentication: (credentials) => ({ schemes: ['Bearer'], credentials }),
};
