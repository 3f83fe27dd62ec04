import os

import uvicorn
from adk_model import model  # any ADK model
from google.adk.a2a.utils.agent_to_a2a import to_a2a
from google.adk.agents import Agent

port = int(os.environ.get("PORT", "9999"))
agent = Agent(name="shouter", description="Answers in capitals.", model=model)
uvicorn.run(to_a2a(agent, host="127.0.0.1", port=port), host="127.0.0.1", port=port)
