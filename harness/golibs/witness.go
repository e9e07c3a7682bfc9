package main

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"slices"
	"sync"

	fnote "github.com/transparency-dev/formats/note"
	whttp "github.com/transparency-dev/witness/client/http"
	"github.com/transparency-dev/witness/persistence/inmemory"
	"github.com/transparency-dev/witness/witness"
	"golang.org/x/mod/sumdb/note"
)

type recorder struct {
	sync.Mutex
	statuses []int
}

func (r *recorder) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := http.DefaultTransport.RoundTrip(request)
	if err == nil {
		r.Lock()
		defer r.Unlock()
		r.statuses = append(r.statuses, response.StatusCode)
	}
	return response, err
}

// recordingClient also gives the statuses that the client has seen so far.
func recordingClient() (*http.Client, func() []int) {
	r := &recorder{}
	return &http.Client{Transport: r}, func() []int {
		r.Lock()
		defer r.Unlock()
		return slices.Clone(r.statuses)
	}
}

// witnessUpdate starts from size 0, and follows a 409.
func witnessUpdate(a args) (any, error) {
	httpClient, statuses := recordingClient()
	remote := whttp.NewWitness(must(url.Parse(a.URL)), httpClient)
	lines, old, err := remote.Update(context.Background(), 0, []byte(a.Note), nil)
	if errors.Is(err, witness.ErrCheckpointStale) {
		tree := merkleTree(a.Leaves)
		lines, _, err = remote.Update(context.Background(), old, []byte(a.Note), must(tree.ConsistencyProof(old, tree.Size())))
	}
	return object{"lines": string(lines), "statuses": statuses()}, err
}

func witnessSignSubtree(a args) (any, error) {
	remote := whttp.NewWitness(must(url.Parse(a.URL)), http.DefaultClient)
	return remote.SignSubtree(context.Background(), a.Start, a.End, a.Hash, a.Proof, []byte(a.Note))
}

// witnessServe runs the library behind omniwitness with sign-subtree, which that command has no flag for. It
// replies at once, and serves one log on loopback until standard input ends.
func witnessServe(a args) (any, error) {
	logKey := must(fnote.NewVerifier(a.Vkey))
	skey, plain := noteKey(a)
	signer, vkey := formatsMLDSA(a)
	handler := witness.NewHTTPHandler(must(witness.New(context.Background(), witness.Opts{
		Persistence:          inmemory.New(),
		Signers:              []note.Signer{must(fnote.NewSignerForCosignatureV1(skey)), signer},
		EnableSubtreeSigning: true,
		VerifierForLog: func(_ context.Context, origin string) (note.Verifier, bool, error) {
			return logKey, origin == logKey.Name(), nil
		},
	})))
	mux := http.NewServeMux()
	mux.HandleFunc("POST /add-checkpoint", handler.AddCheckpoint)
	mux.HandleFunc("POST /sign-subtree", handler.SignSubtree)
	server := httptest.NewServer(mux)
	defer server.Close()
	reply(object{"url": server.URL, "vkeys": []string{must(fnote.VKeyToCosignatureV1(plain)), vkey}}, nil)
	return io.Copy(io.Discard, os.Stdin)
}
