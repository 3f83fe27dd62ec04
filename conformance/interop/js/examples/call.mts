import { randomUUID } from 'node:crypto';
import { SendMessageRequest, TaskState } from '@a2a-js/sdk';
import { ClientFactory } from '@a2a-js/sdk/client';

const [url, text] = process.argv.slice(2);
const client = await new ClientFactory().createFromUrl(url);
const answer = await client.sendMessage(
  SendMessageRequest.fromJSON({ message: { messageId: randomUUID(), role: 'ROLE_USER', parts: [{ text }] } }),
  { serviceParameters: { Authorization: `Bearer ${process.env.WAYPOST_API_KEY}` } },
);

if ('status' in answer && answer.status) console.log(TaskState[answer.status.state]);
const parts = 'parts' in answer ? answer.parts : answer.artifacts.flatMap((artifact) => artifact.parts);
for (const part of parts) console.log(part.content?.value);
