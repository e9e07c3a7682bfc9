// This file reads a tiled log over HTTP, with torchwood's client and with Tessera's fsck. The checkpoint must have a
// signature by the vkey.

package main

import (
	"context"
	"net/url"

	"filippo.io/torchwood"
	fnote "github.com/transparency-dev/formats/note"
	"github.com/transparency-dev/tessera/api"
	"github.com/transparency-dev/tessera/client"
	"github.com/transparency-dev/tessera/fsck"
	"golang.org/x/mod/sumdb/note"
)

// torchwoodEntries gives all entries, each of which the client has proven to be in the checkpoint's tree.
func torchwoodEntries(a args) (any, error) {
	ctx := context.Background()
	fetcher := must(torchwood.NewTileFetcher(a.URL))
	signed, err := fetcher.ReadEndpoint(ctx, "checkpoint")
	if err != nil {
		return nil, err
	}
	opened, err := note.Open(signed, note.VerifierList(must(torchwood.NewCosignatureVerifier(a.Vkey))))
	if err != nil {
		return nil, err
	}
	reader := must(torchwood.NewClient(fetcher))
	var entries []string
	for _, entry := range reader.AllEntries(ctx, must(torchwood.ParseCheckpoint(opened.Text)).Tree, 0) {
		entries = append(entries, string(entry))
	}
	return entries, reader.Err()
}

func tesseraFsck(a args) (any, error) {
	fetcher := must(client.NewHTTPFetcher(must(url.Parse(a.URL)), nil))
	// A worker stops at the first wrong tile, and fsck hangs if none is left, so there are several.
	checker := fsck.New(a.Origin, must(fnote.NewVerifier(a.Vkey)), fetcher, leafHashes, fsck.Opts{N: 4})
	return true, checker.Check(context.Background())
}

func leafHashes(bytes []byte) ([][]byte, error) {
	var bundle api.EntryBundle
	err := bundle.UnmarshalText(bytes)
	var hashes [][]byte
	for _, entry := range bundle.Entries {
		hashes = append(hashes, hasher.HashLeaf(entry))
	}
	return hashes, err
}
