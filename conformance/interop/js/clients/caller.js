// Who the tests call, and as whom. The Go tests set both.
export const agentUrl = process.env.AGENT_URL;
export const options = { serviceParameters: { Authorization: `Bearer ${process.env.API_KEY}` } };
