using var client = new HttpClient { BaseAddress = new Uri("http://localhost:8642") };
client.DefaultRequestHeaders.Add("Accept", "application/json");
Console.WriteLine(await client.GetStringAsync("search?q=huurrecht"));
