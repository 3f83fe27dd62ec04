// The client of SDK 0.3.14 calls an agent on another node. Run by ../../clients_test.go.
import * as errors from 'a2a-sdk-03/client';

import { scenarios } from './scenarios.js';
import { connect, dialect } from './v03.js';

scenarios(await connect(), dialect, errors);
