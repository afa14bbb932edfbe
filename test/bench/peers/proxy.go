// httputil.ReverseProxy over x/oauth2: what Go token sidecars are made of.
package main

import (
	"context"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
)

func main() {
	upstream, err := url.Parse(os.Getenv("UPSTREAM"))
	if err != nil {
		log.Fatal(err)
	}
	// The default of two idle connections would make it shake hands for most requests.
	pool := http.DefaultTransport.(*http.Transport)
	pool.MaxIdleConns, pool.MaxIdleConnsPerHost = 1024, 1024

	client := clientcredentials.Config{ClientID: "id", ClientSecret: "secret", TokenURL: upstream.String() + "/token"}
	tokens := client.TokenSource(context.Background())
	if _, err := tokens.Token(); err != nil {
		log.Fatal(err)
	}
	proxy := httputil.NewSingleHostReverseProxy(upstream)
	proxy.Transport = &oauth2.Transport{Source: tokens}
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), proxy))
}
