package main

import (
	"context"
	"net/url"
	"time"

	"github.com/transparency-dev/tessera"
	"github.com/transparency-dev/tessera/storage/posix"
	"golang.org/x/mod/sumdb/note"
)

// tesseraAppend opens the log in a folder, adds the leaves, and waits for a checkpoint that holds them. With a
// policy, Tessera publishes only what its witnesses have cosigned.
func tesseraAppend(a args) (any, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	skey, _ := noteKey(a)
	options := tessera.NewAppendOptions().
		WithCheckpointSigner(must(note.NewSigner(skey))).
		WithCheckpointInterval(100*time.Millisecond).
		WithBatching(4096, 10*time.Millisecond)
	if a.Policy != "" {
		options.WithWitnesses(must(tessera.NewWitnessGroupFromPolicy([]byte(a.Policy))), &tessera.WitnessOptions{Timeout: 30 * time.Second})
	}
	httpClient, statuses := recordingClient()
	appender, shutdown, reader, err := tessera.NewAppender(ctx, must(posix.New(ctx, posix.Config{Path: a.Dir, HTTPClient: httpClient})), options)
	if err != nil {
		return nil, err
	}
	var last tessera.IndexFuture
	for _, leaf := range a.Leaves {
		last = appender.Add(ctx, tessera.NewEntry([]byte(leaf)))
	}
	_, published, err := tessera.NewPublicationAwaiter(ctx, reader.ReadCheckpoint, 20*time.Millisecond).Await(ctx, last)
	if err != nil {
		return nil, err
	}
	return object{"note": string(published), "statuses": statuses()}, shutdown(ctx)
}

func tesseraVerify(a args) (any, error) {
	return verdict(must(tessera.NewWitness(a.Vkey, &url.URL{})).Satisfied([]byte(a.Note)))
}
