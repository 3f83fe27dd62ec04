// Agent is an A2A server on the official Go SDK. It answers in capitals, a word at a time, on PORT.
package main

import (
	"cmp"
	"context"
	"iter"
	"log"
	"net/http"
	"os"
	"strings"

	"github.com/a2aproject/a2a-go/v2/a2a"
	"github.com/a2aproject/a2a-go/v2/a2asrv"
)

func main() {
	address := "127.0.0.1:" + cmp.Or(os.Getenv("PORT"), "9999")
	card := &a2a.AgentCard{
		Name:                "Shouter",
		Description:         "Answers in capitals.",
		Version:             "1.0.0",
		SupportedInterfaces: []*a2a.AgentInterface{a2a.NewAgentInterface("http://"+address, a2a.TransportProtocolJSONRPC)},
		Capabilities:        a2a.AgentCapabilities{Streaming: true},
		DefaultInputModes:   []string{"text/plain"},
		DefaultOutputModes:  []string{"text/plain"},
		Skills:              []a2a.AgentSkill{{ID: "shout", Name: "Shout", Description: "Repeats text in capitals.", Tags: []string{"text"}}},
	}
	http.Handle(a2asrv.WellKnownAgentCardPath, a2asrv.NewStaticAgentCardHandler(card))
	http.Handle("/", a2asrv.NewJSONRPCHandler(a2asrv.NewHandler(a2asrv.AgentExecutorFunc(shout))))
	log.Fatal(http.ListenAndServe(address, nil))
}

func shout(_ context.Context, task *a2asrv.ExecutorContext) iter.Seq2[a2a.Event, error] {
	return func(yield func(a2a.Event, error) bool) {
		if !yield(a2a.NewSubmittedTask(task, task.Message), nil) {
			return
		}
		words := strings.SplitAfter(strings.ToUpper(task.Message.Parts[0].Text()), " ")
		for i, word := range words {
			piece := a2a.NewArtifactUpdateEvent(task, "shout", a2a.NewTextPart(word))
			piece.Append, piece.LastChunk = i > 0, i == len(words)-1
			if !yield(piece, nil) {
				return
			}
		}
		yield(a2a.NewStatusUpdateEvent(task, a2a.TaskStateCompleted, nil), nil)
	}
}
