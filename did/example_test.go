package did_test

import (
	"fmt"

	"waypost/did"
)

func ExampleParseWeb() {
	for _, text := range []string{"did:web:Beta.Example%3a8443:agents:bob", "did:web:beta.example:8443"} {
		id, _ := did.ParseWeb(text)
		fmt.Println(id, id.DocumentURL())
	}
	// Output:
	// did:web:beta.example%3A8443:agents:bob https://beta.example:8443/agents/bob/did.json
	// did:web:beta.example:8443 https://beta.example/8443/did.json
}
