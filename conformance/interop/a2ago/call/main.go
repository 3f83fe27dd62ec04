// Call sends one message with the official Go SDK, and prints the answer.
//
// Usage: call [-stream] URL TEXT
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"

	"github.com/a2aproject/a2a-go/v2/a2a"
	"github.com/a2aproject/a2a-go/v2/a2aclient"
	"github.com/a2aproject/a2a-go/v2/a2aclient/agentcard"
)

var stream = flag.Bool("stream", false, "print the answer as it comes")

func main() {
	flag.Parse()
	if err := call(context.Background(), flag.Arg(0), flag.Arg(1)); err != nil {
		log.Fatal(err)
	}
}

func call(ctx context.Context, url, text string) error {
	card, err := agentcard.DefaultResolver.Resolve(ctx, url)
	if err != nil {
		return err
	}
	client, err := a2aclient.NewFromCard(ctx, card)
	if err != nil {
		return err
	}
	ctx = a2aclient.AttachServiceParams(ctx, a2aclient.ServiceParams{
		"Authorization": {"Bearer " + os.Getenv("WAYPOST_API_KEY")},
		"X-A2A-Timeout": {"none"},
	})
	request := &a2a.SendMessageRequest{Message: a2a.NewMessage(a2a.MessageRoleUser, a2a.NewTextPart(text))}
	if !*stream {
		answer, err := client.SendMessage(ctx, request)
		show(answer)
		return err
	}
	for event, err := range client.SendStreamingMessage(ctx, request) {
		if err != nil {
			return err
		}
		show(event)
	}
	return nil
}

// show prints results to standard output, and statuses to standard error.
func show(event a2a.Event) {
	switch event := event.(type) {
	case *a2a.Message:
		fmt.Print(textOf(event.Parts))
	case *a2a.TaskArtifactUpdateEvent:
		fmt.Print(textOf(event.Artifact.Parts))
	case *a2a.TaskStatusUpdateEvent:
		showStatus(event.Status)
	case *a2a.Task:
		for _, artifact := range event.Artifacts {
			fmt.Print(textOf(artifact.Parts))
		}
		showStatus(event.Status)
	}
}

func showStatus(status a2a.TaskStatus) {
	if status.Message != nil {
		log.Println(status.State, textOf(status.Message.Parts))
	} else {
		log.Println(status.State)
	}
}

func textOf(parts a2a.ContentParts) (text string) {
	for _, part := range parts {
		text += part.Text()
	}
	return text
}
