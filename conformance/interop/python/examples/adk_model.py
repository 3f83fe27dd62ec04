"""A scripted model, so that adk_agent.py needs no network. It answers in capitals."""

from collections.abc import AsyncGenerator

from google.adk.models import BaseLlm
from google.adk.models.llm_request import LlmRequest
from google.adk.models.llm_response import LlmResponse
from google.genai.types import ModelContent


class Shouter(BaseLlm):
    async def generate_content_async(
        self, llm_request: LlmRequest, stream: bool = False
    ) -> AsyncGenerator[LlmResponse, None]:
        text = "".join(part.text or "" for part in llm_request.contents[-1].parts or [])
        yield LlmResponse(content=ModelContent(text.upper()))


model = Shouter(model="shouter")
