// The client of SDK 1.3.0, with its requests and answers in the terms of scenarios.js.
import { randomUUID } from 'node:crypto';

import { SendMessageRequest, StreamResponse, TaskPushNotificationConfig, TaskState } from '@a2a-js/sdk';
import { ClientFactory, ClientFactoryOptions } from '@a2a-js/sdk/client';

import { agentUrl } from './caller.js';

export function connect(binding) {
  const preference = ClientFactoryOptions.createFrom(ClientFactoryOptions.default, { preferredTransports: [binding] });
  return new ClientFactory(preference).createFromUrl(agentUrl);
}

export const dialect = {
  request(text, { wait = true, push, ...ids } = {}) {
    return SendMessageRequest.fromJSON({
      message: { messageId: randomUUID(), role: 'ROLE_USER', parts: [{ text }], ...ids },
      configuration: { returnImmediately: !wait, taskPushNotificationConfig: push },
    });
  },
  state: ({ status }) => TaskState[status.state].replace('TASK_STATE_', '').replace('_', '-').toLowerCase(),
  texts: ({ parts }) => parts.map((part) => part.content.value),
  event: ({ payload }) => ({ kind: payload.$case, ...payload.value }),
  streamError: (error) => error,
  pushed: (body) => dialect.event(StreamResponse.fromJSON(body)),
  pushConfigs: (client, taskId, options) => ({
    create: (config) => client.createTaskPushNotificationConfig(TaskPushNotificationConfig.fromJSON({ taskId, ...config }), options),
    get: (id) => client.getTaskPushNotificationConfig({ taskId, id }, options),
    list: async () => (await client.listTaskPushNotificationConfig({ taskId }, options)).configs,
    delete: (id) => client.deleteTaskPushNotificationConfig({ taskId, id }, options),
  }),
  authentication: (credentials) => ({ scheme: 'Bearer', credentials }),
};
