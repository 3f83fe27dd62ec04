// What the scripted agent does, in terms that fit both versions of A2A. A message's first word chooses.
import { EventEmitter, once } from 'node:events';

type State = 'working' | 'input-required' | 'completed' | 'canceled';

/** One turn of a task, as an SDK publishes it. */
export interface Turn {
  taskId: string;
  text: string;
  /** The task exists already, and this message continues it. */
  continued: boolean;
  message(text: string): void;
  submit(): void;
  status(state: State, text?: string): void;
  chunk(text: string, append: boolean, lastChunk: boolean): void;
}

/** The part of the card that both versions share. */
export const profile = {
  name: 'Scripted',
  description: 'Does what the first word of a message says.',
  version: '1.0.0',
  capabilities: { streaming: true },
  defaultInputModes: ['text/plain'],
  defaultOutputModes: ['text/plain'],
  skills: [{ id: 'script', name: 'Script', description: 'Follows a script.', tags: ['test'] }],
};

const cancellations = new EventEmitter();
const canceledLabels = new Set<string>();

export async function cancelTask(taskId: string): Promise<void> {
  cancellations.emit(taskId);
}

export async function play(turn: Turn): Promise<void> {
  const [verb, ...words] = turn.text.split(' ');
  const rest = words.join(' ');
  if (verb === 'say') return turn.message(rest);
  turn.submit();
  turn.status('working');
  switch (verb) {
    case 'ask':
      return turn.status('input-required', rest);
    case 'hold': // works until it is canceled; the rest is a label
      await once(cancellations, turn.taskId);
      canceledLabels.add(rest);
      cancellations.emit(rest);
      return turn.status('canceled');
    case 'witness': // completes once the task held under this label has been canceled here
      if (!canceledLabels.has(rest)) await once(cancellations, rest);
      turn.chunk(`canceled ${rest}`, false, true);
      break;
    case 'stream':
      words.forEach((word, i) => turn.chunk(word, i > 0, i === words.length - 1));
      break;
    default:
      turn.chunk(turn.continued ? `continued with ${turn.text}` : turn.text, false, true);
  }
  turn.status('completed');
}
